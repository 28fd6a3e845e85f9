# Asks every worker for its status, as a coordinator in the cluster would. A worker that answers has proved its sandbox.
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "ferry.name" . }}-test
  labels:
    {{- include "ferry.testSelector" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- if eq (toString .Values.hostUsers) "false" }}
  hostUsers: false
  {{- end }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: test
      image: {{ include "ferry.image" . }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [/bin/ferryctl]
      args:
        - status
        - --workers={{ include "ferry.name" . }}.{{ .Release.Namespace }}.svc
        - --tls=/etc/ferry/tls
      terminationMessagePolicy: FallbackToLogsOnError
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {cpu: "1", memory: 256Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: tls, mountPath: /etc/ferry/tls, readOnly: true}
  volumes:
    - name: tls
      secret:
        secretName: {{ include "ferry.clientSecret" . | quote }}
        defaultMode: 288 # 0440
        # Without the Secret the test fails and says so, where it would otherwise wait.
        optional: true
  {{- include "ferry.placement" . | trim | nindent 2 }}
