---
drain_provider: bmlb
drain_min_serving: 1
drain_seconds: 30
drain_wait_healthy: true
drain_weights_file: ~/.l7lb-weights.json
