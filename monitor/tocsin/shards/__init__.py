"""Several workers on one PostgreSQL store.

Shard 0 is a monitor's total, or all of it if it is not sharded. Shard n + 1 is partition n. Each
has its own engine, time and checkpoint, so results do not depend on which worker runs which.

Kafka's consumer group, or a lease, says who should run a shard (`assignment`). Only the epoch in
the store says who may: a `runner` claims it, and ends when a commit is refused. A worker's
`supervisor` keeps its runners in step with the assignment, and trades `reports` with other workers.
"""
