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

{{- define "ferry.clientSecret" -}}
{{ .Values.tls.clientSecretName | default (printf "%s-client-tls" .Release.Name) }}
{{- end }}

{{- define "ferry.accessMetadata" -}}
name: {{ include "ferry.name" . }}-access
labels:
  {{- include "ferry.labels" . | nindent 2 }}
{{- end }}

{{- define "ferry.testSelector" -}}
app.kubernetes.io/name: ferry
app.kubernetes.io/component: test
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ferry.image" -}}
"{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
{{- end }}

{{/* A test's pod is a coordinator, and must have the workers' architecture. */}}
{{- define "ferry.placement" -}}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $key := list "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $.Values $key }}
{{ dict $key . | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/*
The number of pods that run now, or nothing. If an upgrade merely left `replicas` out, Kubernetes would put it back to 1.
The other kind is there when the same upgrade changes store.claim.enabled. An autoscaler never starts from 0.
*/}}
{{- define "ferry.runningReplicas" -}}
{{- $name := include "ferry.name" . }}
{{- $deployment := lookup "apps/v1" "Deployment" .Release.Namespace $name }}
{{- with $deployment | default (lookup "apps/v1" "StatefulSet" .Release.Namespace $name) }}
{{- .spec.replicas | default $.Values.autoscaling.minReplicas }}
{{- end }}
{{- end }}
