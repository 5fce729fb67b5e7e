"""Apache Kafka, through kafka-python. A reader may fetch with confluent-kafka instead.

Import from the modules: `security` is light, `reader` and `writer` load the client library.
"""
