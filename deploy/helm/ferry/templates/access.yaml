{{- $access := .Values.access | default dict }}
{{- if or $access.role $access.subjects -}}
# The least that `ferry --workers k8s://NAMESPACE/SERVICE` needs.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "ferry.accessMetadata" . | nindent 2 }}
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # A WebSocket is opened with GET, and newer API servers ask for the right to create as well.
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
{{- with $access.subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "ferry.accessMetadata" $ | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "ferry.name" $ }}-access
subjects:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
