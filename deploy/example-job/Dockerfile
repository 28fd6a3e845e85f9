# A coordinator's image: a toolchain, the sources and ferry. From the top of the checkout:
#   docker build -t ferry-example -f deploy/example-job/Dockerfile examples/hello
ARG FERRY=ferry:0.1.0
ARG TOOLCHAIN=gcc:14
FROM $FERRY AS ferry
FROM $TOOLCHAIN
COPY --from=ferry /bin/ferry /bin/ferry-kube /usr/local/bin/
COPY Makefile *.c *.h /usr/src/hello/
