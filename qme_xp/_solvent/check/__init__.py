"""The checks of a dense X. They import no method."""
