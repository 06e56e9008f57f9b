// tlsrelay is the client side of RPC over TLS (RFC 9289) for an NFS client that has none. Its
// TLS is GnuTLS, as in Linux's tlshd, and it shares no code with the server.
//
//   tlsrelay ADDRESS SERVER CA [CERTIFICATE KEY]
//
// It listens on a free port of ADDRESS, and passes each connection to port 2049 of SERVER,
// whose certificate has to name that address. Both are IPv4.
#include <arpa/inet.h>
#include <gnutls/gnutls.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

// Each connection has a process, so these are its own.
static int client;
static gnutls_session_t session;

static void need(int holds, const char *what) {
	if (!holds) {
		fprintf(stderr, "failed: %s\n", what);
		exit(1);
	}
}

static long must(long result, const char *what) {
	if (result < 0) {
		fprintf(stderr, "failed: %s: %s\n", what, gnutls_strerror(result));
		exit(1);
	}
	return result;
}

static struct sockaddr_in endpoint(const char *address, int port) {
	struct sockaddr_in at = {.sin_family = AF_INET, .sin_port = htons(port)};
	need(inet_pton(AF_INET, address, &at.sin_addr) == 1, "an IPv4 address");
	return at;
}

static int bound_to(const char *address) {
	struct sockaddr_in at = endpoint(address, 0);
	int s = socket(AF_INET, SOCK_STREAM, 0), on = 1;
	need(s >= 0 && bind(s, (struct sockaddr *)&at, sizeof at) == 0, "bind");
	setsockopt(s, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
	return s;
}

// probe sends NULL of NFSv4 with the flavor AUTH_TLS, and wants STARTTLS as the verifier.
static void probe(int server) {
	uint32_t call[] = {0x80000028, 1, 0, 2, 100003, 4, 0, 7, 0, 0, 0};
	uint32_t wanted[] = {0x80000020, 1, 1, 0, 0, 8, 0, 0, 0}, reply[9];
	for (size_t i = 0; i < sizeof call / 4; i++) call[i] = htonl(call[i]);
	for (size_t i = 0; i < sizeof wanted / 4; i++) wanted[i] = htonl(wanted[i]);
	memcpy(&wanted[6], "STARTTLS", 8);
	need(write(server, call, sizeof call) == sizeof call, "the probe");
	need(recv(server, reply, 4, MSG_WAITALL) == 4 && reply[0] == wanted[0], "the length of STARTTLS");
	need(recv(server, reply + 1, 32, MSG_WAITALL) == 32 && memcmp(reply, wanted, sizeof reply) == 0, "STARTTLS");
}

static void *pass_calls(void *unused) {
	static char data[1 << 16];
	for (ssize_t n; (n = read(client, data, sizeof data)) > 0;)
		for (ssize_t sent = 0; sent < n;) sent += must(gnutls_record_send(session, data + sent, n - sent), "send");
	gnutls_bye(session, GNUTLS_SHUT_WR);
	return unused;
}

static void relay(const char *from, const char *to, gnutls_certificate_credentials_t credentials) {
	struct sockaddr_in at = endpoint(to, 2049);
	int server = bound_to(from);
	need(connect(server, (struct sockaddr *)&at, sizeof at) == 0, "connect");
	probe(server);

	gnutls_datum_t protocol = {(unsigned char *)"sunrpc", 6};
	must(gnutls_init(&session, GNUTLS_CLIENT), "init");
	must(gnutls_set_default_priority(session), "priority");
	must(gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, credentials), "credentials");
	must(gnutls_alpn_set_protocols(session, &protocol, 1, 0), "ALPN");
	gnutls_session_set_verify_cert(session, to, 0);
	gnutls_transport_set_int(session, server);
	must(gnutls_handshake(session), "handshake");
	must(gnutls_alpn_get_selected_protocol(session, &protocol), "ALPN");
	fprintf(stderr, "connected: %s %.*s\n", gnutls_protocol_get_name(gnutls_protocol_get_version(session)), (int)protocol.size, protocol.data);

	pthread_t calls;
	need(pthread_create(&calls, NULL, pass_calls, NULL) == 0, "a thread");
	static char data[1 << 14];
	for (long n; (n = must(gnutls_record_recv(session, data, sizeof data), "receive")) > 0;)
		need(write(client, data, n) == n, "write");
}

int main(int argc, char **argv) {
	need(argc == 4 || argc == 6, "usage: tlsrelay ADDRESS SERVER CA [CERTIFICATE KEY]");
	gnutls_certificate_credentials_t credentials;
	must(gnutls_certificate_allocate_credentials(&credentials), "credentials");
	need(must(gnutls_certificate_set_x509_trust_file(credentials, argv[3], GNUTLS_X509_FMT_PEM), argv[3]) > 0, "an authority");
	if (argc == 6) must(gnutls_certificate_set_x509_key_file(credentials, argv[4], argv[5], GNUTLS_X509_FMT_PEM), argv[4]);

	struct sockaddr_in at;
	socklen_t size = sizeof at;
	int listener = bound_to(argv[1]);
	need(listen(listener, 16) == 0 && getsockname(listener, (struct sockaddr *)&at, &size) == 0, "listen");
	fprintf(stderr, "listens on %d.\n", ntohs(at.sin_port));
	signal(SIGCHLD, SIG_IGN);
	for (;; close(client)) {
		need((client = accept(listener, NULL, NULL)) >= 0, "accept");
		if (fork() == 0) {
			prctl(PR_SET_PDEATHSIG, SIGKILL);
			relay(argv[1], argv[2], credentials);
			return 0;
		}
	}
}
