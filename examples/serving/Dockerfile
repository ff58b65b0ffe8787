FROM python:3.11.13-slim-bookworm
COPY client.py counter.py state.py web.py /service/
USER 10001
ENTRYPOINT ["python", "/service/counter.py"]
