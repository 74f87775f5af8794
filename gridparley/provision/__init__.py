"""Certificates, broker configuration and node bundles. Start at `site.provision`."""
