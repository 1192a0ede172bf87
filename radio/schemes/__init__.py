"""The beamforming schemes. docs/architecture.md says how to add one."""
