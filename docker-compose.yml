# Written by `kernelvar-lab compose`.
#
#   docker compose up
#
# On PostgreSQL, with three workers:
#
#   OPERATOR_DATABASE_URL=postgresql://kernelvar@postgres/kernelvar \
#       docker compose --profile postgres up --scale worker=3

name: kernelvar-ieee13-demo-2a2669
services:
  secrets:
    build:
      context: .
      target: lab
    command: [kernelvar-lab, secrets, /secrets/admin, /secrets/database]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: 'no'
    stop_grace_period: 30s
    network_mode: none
    volumes: ['admin-secret:/secrets/admin', 'database-secret:/secrets/database']
    environment:
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
  lab:
    build:
      context: .
      target: lab
      args:
        AGENTS: s632 s634 s645 s646 s671 s692 s675 s611 s652
    command: [kernelvar-lab, serve]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_TOKEN_FILE: /secrets/admin/token
      KERNELVAR_LAB_SET_UP: /secrets/agents
      KERNELVAR_LAB_DASHBOARD_URL: http://127.0.0.1:${OPERATOR_PORT:-8000}
      KERNELVAR_LAB_HOST: 0.0.0.0
      KERNELVAR_LAB_PORT: '5020'
      KERNELVAR_LAB_CLOCK_PORT: '5019'
      KERNELVAR_LAB_SPEED: ${LAB_SPEED:-120}
      KERNELVAR_LAB_WATCH_SPEED: ${LAB_WATCH_SPEED:-30}
      KERNELVAR_LAB_MINUTES: ${LAB_MINUTES:-120}
      KERNELVAR_LAB_BOOKMARK: /data/bookmark.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes:
    - lab-data:/data
    - admin-secret:/secrets/admin:ro
    - token-s632:/secrets/agents/s632
    - token-s634:/secrets/agents/s634
    - token-s645:/secrets/agents/s645
    - token-s646:/secrets/agents/s646
    - token-s671:/secrets/agents/s671
    - token-s692:/secrets/agents/s692
    - token-s675:/secrets/agents/s675
    - token-s611:/secrets/agents/s611
    - token-s652:/secrets/agents/s652
    depends_on:
      secrets:
        condition: service_completed_successfully
    healthcheck:
      test:
      - CMD
      - python3
      - -c
      - import socket; socket.create_connection(('127.0.0.1', 5020), 5)
      interval: 5s
      timeout: 20s
      start_period: 300s
  operator:
    build:
      context: .
      target: operator
    command: [kernelvar-operator, serve]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_HOST: 0.0.0.0
      KERNELVAR_PORT: '8000'
      KERNELVAR_DESIGN_WORKERS: ${OPERATOR_DESIGN_WORKERS:-1}
      KERNELVAR_ADMIN_TOKEN_FILE: /secrets/admin/token
      KERNELVAR_DATABASE_URL: ${OPERATOR_DATABASE_URL:-sqlite:////data/kernelvar.db}
      PGPASSFILE: /secrets/database/pgpass
      KERNELVAR_CLOCK: lab:5019
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    ports: ['127.0.0.1:${OPERATOR_PORT:-8000}:8000']
    networks: [default, store]
    volumes:
    - operator-data:/data
    - admin-secret:/secrets/admin:ro
    - database-secret:/secrets/database:ro
    depends_on:
      secrets:
        condition: service_completed_successfully
      lab:
        condition: service_started
    healthcheck:
      test:
      - CMD
      - python3
      - -c
      - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz', timeout=10)
      interval: 10s
      timeout: 20s
      start_period: 300s
  postgres:
    profiles: [postgres]
    image: postgres:16-bookworm
    user: postgres
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      POSTGRES_USER: kernelvar
      POSTGRES_DB: kernelvar
      POSTGRES_PASSWORD_FILE: /secrets/database/password
    networks: [store]
    volumes:
    - postgres-data:/var/lib/postgresql/data
    - database-secret:/secrets/database:ro
    depends_on:
      secrets:
        condition: service_completed_successfully
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, kernelvar]
      interval: 5s
      timeout: 20s
      start_period: 300s
  worker:
    profiles: [postgres]
    build:
      context: .
      target: operator
    command: [kernelvar-operator, worker]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_DATABASE_URL: ${OPERATOR_DATABASE_URL:-sqlite:////data/kernelvar.db}
      PGPASSFILE: /secrets/database/pgpass
      KERNELVAR_CLOCK: lab:5019
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    networks: [default, store]
    volumes: ['database-secret:/secrets/database:ro']
    depends_on:
      postgres:
        condition: service_healthy
      operator:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-operator, migrate, --check]
      interval: 60s
      timeout: 20s
      start_period: 300s
  agent-s632:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s632
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5020
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s632:/data', 'token-s632:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s634:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s634
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5021
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s634:/data', 'token-s634:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s645:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s645
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5022
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s645:/data', 'token-s645:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s646:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s646
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5023
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s646:/data', 'token-s646:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s671:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s671
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5024
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s671:/data', 'token-s671:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s692:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s692
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5025
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s692:/data', 'token-s692:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s675:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s675
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5026
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s675:/data', 'token-s675:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s611:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s611
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5027
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s611:/data', 'token-s611:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
  agent-s652:
    build:
      context: .
      target: agent
    command: [kernelvar-agent, run]
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    stop_grace_period: 30s
    environment:
      KERNELVAR_OPERATOR_URL: http://operator:8000
      KERNELVAR_FEEDER: ieee13-demo
      KERNELVAR_SITE: s652
      KERNELVAR_TOKEN_FILE: /secrets/agent/token
      KERNELVAR_DEVICE: lab:5028
      KERNELVAR_UNIT: '1'
      KERNELVAR_METER_UNIT: '2'
      KERNELVAR_METER_KIND: load
      KERNELVAR_PHASE_S: '15'
      KERNELVAR_CLOCK: lab:5019
      KERNELVAR_CACHE_FILE: /data/rule.json
      NO_PROXY: operator,lab,postgres,localhost,127.0.0.1
      no_proxy: operator,lab,postgres,localhost,127.0.0.1
    volumes: ['rule-s652:/data', 'token-s652:/secrets/agent:ro']
    depends_on:
      lab:
        condition: service_healthy
    healthcheck:
      test: [CMD, kernelvar-agent, health]
      interval: 30s
      timeout: 20s
      start_period: 300s
volumes:
  admin-secret: {}
  database-secret: {}
  lab-data: {}
  token-s632: {}
  token-s634: {}
  token-s645: {}
  token-s646: {}
  token-s671: {}
  token-s692: {}
  token-s675: {}
  token-s611: {}
  token-s652: {}
  operator-data: {}
  postgres-data: {}
  rule-s632: {}
  rule-s634: {}
  rule-s645: {}
  rule-s646: {}
  rule-s671: {}
  rule-s692: {}
  rule-s675: {}
  rule-s611: {}
  rule-s652: {}
networks:
  default: {}
  store: {}
