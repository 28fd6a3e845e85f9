# A pool of workers on one Docker host. docs/deploy-docker.md has the steps.
services:
  worker:
    image: ${FERRY_IMAGE:-ferry:0.1.0}
    command: [--sandbox=chroot, --metrics=0.0.0.0:7478]
    restart: unless-stopped
    stop_grace_period: 10m
    cpus: ${FERRY_CPUS:-2}
    mem_limit: ${FERRY_MEMORY:-4g}
    read_only: true
    security_opt: ["no-new-privileges:true"]
    cap_drop: [ALL]
    # DAC_OVERRIDE is only to read a key that belongs to the user who made it.
    cap_add: [DAC_OVERRIDE, KILL, SETGID, SETUID, SYS_CHROOT]
    # Docker picks a free port for each worker, and ./addresses prints them.
    ports: ["${FERRY_PUBLISH:-127.0.0.1}::7477"]
    volumes:
      - {type: bind, source: "${FERRY_WORKER_TLS:-./tls/worker}", target: /etc/ferry/tls, read_only: true}
      # Anonymous, so that each worker has a store of its own.
      - {type: volume, target: /var/lib/ferry}
