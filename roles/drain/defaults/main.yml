---
drain_provider: bmlb
drain_seconds: 30
