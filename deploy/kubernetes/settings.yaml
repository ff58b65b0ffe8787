# The controller and the agent both read these. Put Kafka's password into a Secret named bupu.
apiVersion: v1
kind: ConfigMap
metadata: {name: bupu, namespace: bupu}
data:
  BUPU_BOOTSTRAP: kafka:9092
  BUPU_SCENARIO: grid
  BUPU_LOG_FORMAT: json
