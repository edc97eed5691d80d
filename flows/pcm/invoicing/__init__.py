"""Invoices: what is due, issuing it, and the pages."""
