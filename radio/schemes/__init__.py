"""The beamforming schemes. docs/contributing/architecture.md says how to add one."""
