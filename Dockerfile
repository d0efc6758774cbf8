# docker build -t torch-minmax .
# docker run --rm -v "$PWD/runs:/app/runs" -v "$PWD/data:/app/data" torch-minmax run cifar10
# The second volume keeps CIFAR-10, whose download is slow.
FROM python:3.11-slim
WORKDIR /app
COPY setup.cfg pyproject.toml README.md LICENSE ./
COPY torch_minmax torch_minmax
COPY recipes recipes
COPY configs configs
RUN pip install --no-cache-dir .
ENTRYPOINT ["torch-minmax"]
CMD ["list"]
