# docker build -t torch-minmax .
# docker run --rm --gpus all -v "$PWD/runs:/app/runs" -v "$PWD/data:/app/data" torch-minmax run cifar10
# Leave out --gpus on a machine with no NVIDIA GPU. The second volume keeps the downloads: CIFAR-10,
# and the backbone that scores the samples.
FROM python:3.11-slim
# For compile=true.
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*
ENV HF_HOME=/app/data/huggingface
WORKDIR /app
COPY setup.cfg pyproject.toml README.md LICENSE ./
COPY torch_minmax torch_minmax
COPY recipes recipes
COPY configs configs
RUN pip install --no-cache-dir .
ENTRYPOINT ["torch-minmax"]
CMD ["list"]
