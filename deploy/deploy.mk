.PHONY: dist test-deploy

# Archives for Linux and macOS, and .deb packages, into dist/.
dist:
	deploy/dist.sh '$(VERSION)' dist

# Needs Linux and a Docker daemon with Compose. It pulls no image.
test-deploy:
	@scripts/need redis-server promtool
	cd deploy/kubecheck && go test -count=1 .
	go test -tags docker -count=1 -v -timeout 30m -run 'TestContainers' $(TEST_FLAGS) ./deploy
