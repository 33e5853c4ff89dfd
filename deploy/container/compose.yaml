# One Larder node. See docs/container.md.
#
#   docker compose up --detach
#   docker compose exec larder larderctl token add ci

services:
  larder:
    image: localhost/larder
    build:
      context: ../..
      dockerfile: deploy/container/Containerfile
    restart: unless-stopped

    # HTTP and gRPC, both in clear text. Remove "127.0.0.1:" to let other machines connect.
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:8081:8081"

    # Any setting of docs/settings.md but STORAGE_DIR and DATA_DIR.
    environment:
      STORAGE_MAX_SIZE: 20G
      # SERVER_URL: https://tuist.example.com
      # S3_BUCKET: my-cache
      # S3_ENDPOINT: https://s3.example.com
      # S3_ACCESS_KEY_ID: ${S3_ACCESS_KEY_ID}
      # S3_SECRET_ACCESS_KEY: ${S3_SECRET_ACCESS_KEY}

    volumes:
      - data:/data

    # The image has this check too, but Podman leaves it out of an image in OCI's format.
    healthcheck:
      test: curl --silent --fail --noproxy 127.0.0.1 http://127.0.0.1:8080/up
      interval: 10s
      timeout: 5s
      start_period: 30s

    # Uploads in flight get a minute to finish.
    stop_grace_period: 90s

    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]

volumes:
  data:
