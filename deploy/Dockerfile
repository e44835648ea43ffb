# Build this where the static Linux binary is: in an unpacked release archive,
# or in a checkout after `GOOS=linux make build`.
#
#   docker build -f deploy/Dockerfile -t tmd .

# With no shell, this is the way to get an empty directory.
FROM scratch AS empty
WORKDIR /data

FROM scratch
COPY --from=empty --chown=65532:65532 /data /data
COPY tmd /usr/local/bin/tmd
USER 65532:65532
# The node refuses to start on this address without TMD_TOKEN.
ENV TMD_DATA_DIR=/data TMD_LISTEN=0.0.0.0:7420
VOLUME /data
EXPOSE 7420
ENTRYPOINT ["tmd"]
CMD ["serve"]
