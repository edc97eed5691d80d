# From the repository's root: docker build -f deploy/Dockerfile -t pcm .
FROM python:3.12-slim
COPY . /opt/pcm
RUN pip install --no-cache-dir -c /opt/pcm/constraints.txt /opt/pcm && useradd --uid 1000 --create-home pcm
USER pcm
WORKDIR /market
ENTRYPOINT ["pcm"]
CMD ["serve", "/market"]
