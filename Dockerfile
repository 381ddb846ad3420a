FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY pipeline /source/pipeline
# Bokeh draws Dask's dashboard.
RUN pip install --no-cache-dir "/source[cluster,compare,harmony,s3]" "bokeh>=3.1" && rm -rf /source

# A new named volume takes its owner from the folder that it is mounted on.
RUN useradd --create-home --uid 1000 cellsne \
    && install -d -o cellsne -g cellsne -m 755 /runs \
    && install -d -o cellsne -g cellsne -m 700 /keys /home/cellsne/.cache
USER cellsne
WORKDIR /runs

CMD ["cellsne", "--help"]
