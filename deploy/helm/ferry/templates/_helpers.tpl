{{/* Short enough for the suffixes of the other objects, and for a StatefulSet's revision label. */}}
{{- define "ferry.name" -}}
{{ .Release.Name | trunc 44 | trimSuffix "-" }}-worker
{{- end }}

{{- define "ferry.selector" -}}
app.kubernetes.io/name: ferry
app.kubernetes.io/component: worker
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ferry.labels" -}}
{{ include "ferry.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "ferry.metadata" -}}
name: {{ include "ferry.name" . }}
labels:
  {{- include "ferry.labels" . | nindent 2 }}
{{- end }}

{{- define "ferry.secret" -}}
{{ .Values.tls.secretName | default (printf "%s-tls" (include "ferry.name" .)) }}
{{- end }}

{{- define "ferry.kind" -}}
{{ ternary "StatefulSet" "Deployment" .Values.store.claim.enabled }}
{{- end }}
