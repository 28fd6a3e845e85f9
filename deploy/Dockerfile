# The static programs and nothing else: jobs get their toolchain from the coordinator.
# deploy/build-image builds them, and gives Docker a directory that holds only them.
FROM scratch
COPY bin/ /bin/
ENV PATH=/bin \
    FERRY_WORKER_TLS=/etc/ferry/tls \
    FERRY_WORKER_STORE=/var/lib/ferry
LABEL org.opencontainers.image.title="ferry" \
      org.opencontainers.image.description="A worker for ferry, a make that runs jobs on other machines" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
EXPOSE 7477
ENTRYPOINT ["/bin/ferry-worker"]
