{{- with .Values.tls.certManager }}
{{- if .enabled }}
{{- $_ := required "tls.certManager.issuerRef.name must name the issuer of the cluster's authority" .issuerRef.name -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "ferry.metadata" $ | nindent 2 }}
spec:
  secretName: {{ include "ferry.secret" $ | quote }}
  commonName: {{ include "ferry.name" $ }}
  dnsNames:
    - {{ include "ferry.name" $ }}.{{ $.Release.Namespace }}.svc
  usages: [digital signature, server auth]
  duration: {{ .duration }}
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef:
    {{- toYaml .issuerRef | nindent 4 }}
{{- end }}
{{- end }}
