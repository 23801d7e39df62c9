# Three images, chosen with --target: agent, operator and lab. BASE needs Python 3.11+ with venv.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS base
ENV PATH=/opt/kernelvar/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PYTHONUNBUFFERED=1 \
    OPENBLAS_NUM_THREADS=1
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-log-init --no-create-home --home-dir /data kernelvar \
    && install -d -o kernelvar -g kernelvar /data \
        /secrets/admin /secrets/database /secrets/agent /secrets/agents \
    && python3 -m venv /opt/kernelvar
COPY constraints.txt /opt/kernelvar/
WORKDIR /data

FROM base AS agent
RUN pip install -c /opt/kernelvar/constraints.txt \
        httpx numpy pydantic pydantic-settings pymodbus pyserial pyyaml typer \
    && pip uninstall --yes pip setuptools
COPY shared /opt/agent/shared
COPY inverter_agent /opt/agent/inverter_agent
RUN python3 -c "import site; print('/opt/agent', file=open(site.getsitepackages()[0] + '/agent.pth', 'w'))" \
    && printf '#!/opt/kernelvar/bin/python3\nfrom inverter_agent._cli import main\nmain()\n' \
        > /opt/kernelvar/bin/kernelvar-agent \
    && chmod +x /opt/kernelvar/bin/kernelvar-agent \
    && chmod -R a+rX /opt/agent \
    && python3 -m compileall -q /opt/agent
USER 10001:10001
CMD ["kernelvar-agent", "run"]

FROM base AS operator
# Dependencies first, so that a change of the source does not download them again.
COPY pyproject.toml /opt/source/
RUN python3 -c "import tomllib; p = tomllib.load(open('/opt/source/pyproject.toml', 'rb'))['project']; \
print(*p['dependencies'], *p['optional-dependencies']['postgres'], sep='\n')" > /opt/source/needs.txt \
    && pip install -c /opt/kernelvar/constraints.txt -r /opt/source/needs.txt
COPY . /opt/source
RUN pip install --no-deps /opt/source && rm -r /opt/source
USER 10001:10001
ENV KERNELVAR_HOST=0.0.0.0
EXPOSE 8000
CMD ["kernelvar-operator", "serve"]

FROM operator AS lab
# The compose file mounts one volume for each agent's token.
ARG AGENTS=""
USER root
RUN for agent in ${AGENTS}; do install -d -o kernelvar -g kernelvar "/secrets/agents/${agent}"; done
USER 10001:10001
CMD ["kernelvar-lab", "serve", "--host", "0.0.0.0"]
