{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ferry.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "ferry.selector" . | nindent 6 }}
  # No egress rule: a worker only answers.
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: 7477, protocol: TCP}
      {{- with .Values.networkPolicy.coordinators }}
      from:
        {{- toYaml . | nindent 8 }}
        - podSelector:
            matchLabels:
              {{- include "ferry.testSelector" $ | nindent 14 }}
      {{- end }}
    - ports:
        - {port: 7478, protocol: TCP}
      {{- with .Values.networkPolicy.scrapers }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
