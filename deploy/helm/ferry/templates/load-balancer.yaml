{{- if .Values.loadBalancer.enabled -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ferry.name" . }}-outside
  labels:
    {{- include "ferry.labels" . | nindent 4 }}
  {{- with .Values.loadBalancer.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: LoadBalancer
  # A coordinator finds the workers by dialling again and again, so it must not stick to one.
  sessionAffinity: None
  # Keeps the coordinators' addresses, for the NetworkPolicy.
  externalTrafficPolicy: Local
  {{- with .Values.loadBalancer.ipFamilyPolicy }}
  ipFamilyPolicy: {{ . }}
  {{- end }}
  {{- with .Values.loadBalancer.sourceRanges }}
  loadBalancerSourceRanges:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  selector:
    {{- include "ferry.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 7477, targetPort: grpc}
{{- end }}
