#   docker build -t psyncd .
#   docker build -t psyncd:with-redis --target with-redis .
ARG GO_IMAGE=golang:1.26
ARG BASE_IMAGE=alpine:3.22
ARG REDIS_IMAGE=redis:7.4

FROM ${GO_IMAGE} AS build
ARG GOPROXY
ENV CGO_ENABLED=0 GOTOOLCHAIN=auto
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /out/psyncd ./cmd/psyncd && mkdir /out/store

# For --snapshot-from local. Its redis-server must be at least as new as the origin's.
FROM ${REDIS_IMAGE} AS with-redis
COPY --from=build /out/psyncd /usr/local/bin/psyncd
COPY --from=build --chown=65532:65532 /out/store /var/lib/psyncd
USER 65532:65532
ENV PSYNCD_DIR=/var/lib/psyncd PSYNCD_LISTEN=:6380 PSYNCD_HTTP=:9380
WORKDIR /var/lib/psyncd
VOLUME /var/lib/psyncd
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=6s --start-period=30s CMD ["psyncd", "status", "--probe", "live"]
ENTRYPOINT ["psyncd"]
CMD ["serve"]

# The default, since it comes last.
FROM ${BASE_IMAGE} AS psyncd
COPY --from=build /out/psyncd /usr/local/bin/psyncd
COPY --from=build --chown=65532:65532 /out/store /var/lib/psyncd
USER 65532:65532
ENV PSYNCD_DIR=/var/lib/psyncd PSYNCD_LISTEN=:6380 PSYNCD_HTTP=:9380
WORKDIR /var/lib/psyncd
VOLUME /var/lib/psyncd
EXPOSE 6380 9380
HEALTHCHECK --interval=10s --timeout=6s --start-period=30s CMD ["psyncd", "status", "--probe", "live"]
ENTRYPOINT ["psyncd"]
CMD ["serve"]
