"""Tests of the ways to deploy and install ferry. tests/ops/run installs their tools."""
