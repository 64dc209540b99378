"""The coefficients, their structure and their scaling; results and statuses. It imports nothing above it."""
