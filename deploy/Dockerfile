# From the root of the repository: docker build -f deploy/Dockerfile -t betawatch .
FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/betawatch \
    && /opt/betawatch/bin/pip install --no-cache-dir -c /source/constraints.txt /source

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/betawatch betawatch
COPY --from=build /opt/betawatch /opt/betawatch
ENV PATH=/opt/betawatch/bin:$PATH
USER 10001:10001
WORKDIR /var/lib/betawatch
VOLUME /var/lib/betawatch
ENTRYPOINT ["betawatch"]
CMD ["run", "/etc/betawatch/site.toml"]
