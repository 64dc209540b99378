"""Benchmarks beside the peers, and the robustness campaign. Run them as modules from the checkout's root."""
