FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY islandpf /src/islandpf
RUN pip install --no-cache-dir "/src[web]" \
    && rm -rf /src \
    && useradd --create-home --uid 1000 islandpf \
    && install --directory --owner islandpf --mode 700 /state /keys

USER islandpf
WORKDIR /home/islandpf
ENTRYPOINT ["islandpf"]
CMD ["--help"]
