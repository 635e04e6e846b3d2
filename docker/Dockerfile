# Build from the top of the checkout:  docker build -f docker/Dockerfile -t vms-fenicsx .
# BASE may be any Debian or Ubuntu image whose python3 is 3.12 or newer.
ARG BASE=debian:13-slim
FROM ${BASE}

# DOLFINx compiles forms with gcc, and PyVista draws through Mesa's EGL. Gmsh links against X11.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libegl-mesa0 libegl1 libgl1 libgl1-mesa-dri \
        libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 python3-dev python3-venv tini \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH

# The large wheels get a layer of their own, which a change to the source leaves alone.
COPY constraints.txt /opt/vms_fenicsx/
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/vms_fenicsx/constraints.txt \
        dolfinx-solver-real gmsh pyvista scipy

COPY LICENSE README.md pyproject.toml setup.py /opt/vms_fenicsx/
COPY vms_fenicsx /opt/vms_fenicsx/vms_fenicsx
COPY demos /opt/vms_fenicsx/demos
RUN cd /opt/vms_fenicsx \
    && pip install --no-cache-dir --constraint constraints.txt ".[fenicsx,gmsh]" \
    && rm -rf build vms_fenicsx vms_fenicsx.egg-info \
    && chmod -R a+rX . \
    && useradd --create-home vms \
    && install -d -o vms -g vms /data

# Caches go where any user may write, so that `--user` can match the owner of the mounted folder.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib OPENBLAS_NUM_THREADS=1
USER vms
WORKDIR /data

# Process 1 ignores signals that it has no handler for; tini passes them on.
ENTRYPOINT ["tini", "-s", "--"]
CMD ["mpirun", "-n", "2", "python", "/opt/vms_fenicsx/demos/adv_diff_2d.py", "--out", "/data/out"]
