"""Tests of approved PDs against the defaults that followed."""
