# Checks on other Pythons and platforms. CI runs them; `newest` needs micromamba.
.PHONY: platforms newest bare wheels
platforms: wheels bare newest

# The proxy of the dashboard's test. It is unpacked, since installing it would start a service.
interop: .platforms/nginx
.platforms/nginx:
	@$(call peer_needs,apt-get,Debian)
	rm -rf $@ $@.partial
	mkdir -p $@.partial
	cd $@.partial && { apt-get download -qq nginx || { apt-get update -qq && apt-get download -qq nginx; }; }
	dpkg-deb --extract $@.partial/*.deb $@.partial
	mv $@.partial $@
