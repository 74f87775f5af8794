# Build from the repository's root:  docker build -f deploy/Dockerfile -t gridparley .
# The base may be any Debian-like image for amd64 or arm64 with Python 3.11 or later and venv.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN python3 -m venv /opt/gridparley
WORKDIR /source
# The dependencies have a layer of their own, which a change to the code leaves cached.
COPY pyproject.toml ./
RUN python3 -c "import tomllib; \
print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > /tmp/requirements.txt \
    && /opt/gridparley/bin/pip install --prefer-binary --requirement /tmp/requirements.txt
COPY . .
RUN /opt/gridparley/bin/pip install --no-deps .

FROM ${BASE_IMAGE}
# A new named volume takes its owner from the folder that it is mounted on.
RUN groupadd --gid 10001 gridparley \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/gridparley \
        --shell /usr/sbin/nologin gridparley \
    && install -d -o 10001 -g 10001 /var/lib/gridparley /srv/site
COPY --from=build /opt/gridparley /opt/gridparley
COPY examples /usr/share/gridparley/examples
ENV PATH=/opt/gridparley/bin:$PATH PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
USER 10001:10001
WORKDIR /var/lib/gridparley
ENTRYPOINT ["gridparley"]
CMD ["run"]
