# Builds examples/hello on the workers of the release "ferry", and prints where each job ran.
apiVersion: batch/v1
kind: Job
metadata:
  name: ferry-example
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 3600
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: build
          image: ferry-example
          imagePullPolicy: IfNotPresent
          command: [sh, -ec]
          args:
            - |
              cp -R /usr/src/hello /tmp
              cd /tmp/hello
              ferry --workers ferry-worker --tls /etc/ferry/tls --remote require --report /tmp/report
              cat /tmp/report
              ./hello
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /etc/ferry/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tls
          secret: {secretName: ferry-client-tls, defaultMode: 288, optional: false} # 0440
        - name: tmp
          emptyDir: {}
