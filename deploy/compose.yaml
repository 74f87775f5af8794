# A utility and simulated homes that negotiate day after day over mutual TLS. In this folder:
#
#   docker compose up                      Grafana is then on http://127.0.0.1:3000
#   docker compose up --scale home=25      up to the 50 homes of cluster/street.toml
#   docker compose --profile district up   150 more, in two fleets behind an aggregator
#
# docs/deployment.md has the rest.

name: gridparley

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-gridparley: &gridparley
  <<: *confined
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim-bookworm}
  read_only: true
  tmpfs: [/tmp]

# All but the utility go by one name, under which Prometheus finds however many there are.
x-member: &member
  <<: *gridparley
  depends_on: [mosquitto]
  volumes:
    - site:/srv/site:ro
    - ./cluster:/etc/gridparley:ro
  networks:
    default:
      aliases: [members]

services:
  # Makes the certificates and the broker's configuration, starts the fast clock, and ends.
  provision:
    <<: *gridparley
    restart: "no"
    entrypoint: [sh, /etc/gridparley/provision.sh]
    command: [/srv/site, --host, mosquitto, --port, "8883", --listen, 0.0.0.0]
    volumes:
      - site:/srv/site
      - ./cluster:/etc/gridparley:ro

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "10001:10001" # the owner of the broker's key
    command: [mosquitto, -c, /srv/site/broker/mosquitto.conf]
    read_only: true
    volumes:
      - site:/srv/site:ro
    # Retained presence must not outlive the cluster, or the next would wait for absent homes.
    tmpfs: ["/srv/site/broker/state:uid=10001,gid=10001"]
    depends_on:
      provision:
        condition: service_completed_successfully

  utility:
    <<: *gridparley
    command: [utility, --config, /srv/site/utility.toml]
    depends_on: [mosquitto]
    volumes:
      - site:/srv/site:ro
      - utility-state:/var/lib/gridparley
    ports: ["127.0.0.1:9470:9470"]
    healthcheck:
      test:
        - CMD
        - python3
        - -c
        - import urllib.request as web; web.build_opener(web.ProxyHandler({})).open("http://127.0.0.1:9470/healthz")
      interval: 15s
      timeout: 5s
      start_period: 30s

  # The field's own home service, on a simulated meter and relays.
  home:
    <<: *member
    entrypoint: [sh, /etc/gridparley/first-free-home.sh]
    command: >-
      /srv/site /etc/gridparley/street.toml --control live --clock /srv/site/utility.toml
      --metrics-host 0.0.0.0 --metrics-port 9471
    deploy:
      replicas: 6

  aggregator:
    <<: *member
    profiles: [district]
    command: >-
      aggregator --bundle /srv/site/nodes/district --homes 150 --import-limit-kw 150
      --metrics-host 0.0.0.0 --metrics-port 9471

  fleet-1:
    <<: *member
    profiles: [district]
    command: >-
      fleet /etc/gridparley/district.toml --shard 1/2 --bundle /srv/site/nodes/fleet-1
      --metrics-host 0.0.0.0 --metrics-port 9471

  fleet-2:
    <<: *member
    profiles: [district]
    command: >-
      fleet /etc/gridparley/district.toml --shard 2/2 --bundle /srv/site/nodes/fleet-2
      --metrics-host 0.0.0.0 --metrics-port 9471

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=7d
      - --storage.tsdb.retention.size=1GB
      - --web.listen-address=0.0.0.0:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus
    ports: ["127.0.0.1:9090:9090"]

  # Anyone on this machine may look, and there is no account to log in to.
  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/convergence.json
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

volumes:
  site: {}
  utility-state: {}
  prometheus-data: {}
