# Headless: the name gives the address of every ready worker, and the coordinator dials each.
apiVersion: v1
kind: Service
metadata:
  {{- include "ferry.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  selector:
    {{- include "ferry.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 7477, targetPort: grpc}
