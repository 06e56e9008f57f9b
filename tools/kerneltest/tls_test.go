package kerneltest

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// The guest's kernel has no RPC over TLS, so it mounts through a relay that has: GnuTLS, with certificates from OpenSSL.

// certificates is a folder of PEM files.
type certificates struct {
	t   *testing.T
	dir string
}

func newCertificates(t *testing.T) certificates {
	if err := testbed.Available(testbed.TLSNeeds); err != nil {
		t.Skip(err)
	}
	c := certificates{t, t.TempDir()}
	c.run(`issue ca; : >index; echo 01 >number
		printf '[ca]\ndefault_ca=d\n[d]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=9\n' >ca.conf`)
	return c
}

func (c certificates) run(script string) {
	c.t.Helper()
	cmd := exec.Command("bash", "-ec", `
		issue() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 90 -subj /CN=$1 -keyout $1.key -out $1.pem "${@:2}"; }
		signed() { issue "$@" -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE; }
		revoke() { for step in "-revoke $1.pem" "-gencrl -out list"; do openssl ca -config ca.conf -cert ca.pem -keyfile ca.key $step; done; }
		`+script)
	cmd.Dir = c.dir
	if said, err := cmd.CombinedOutput(); err != nil {
		c.t.Fatalf("%v: %s", err, said)
	}
}

func (s *scene) relayTLS(c certificates, files ...string) *testbed.TLSRelay {
	s.t.Helper()
	relay, err := bed.StartTLSRelay(c.dir, testbed.Address(s.number), s.host, files...)
	s.must(err)
	s.t.Cleanup(func() {
		if s.unmountAll(); s.t.Failed() {
			s.t.Logf("the relay with %v logged:\n%s", files, relay.Log())
		}
		relay.Close()
	})
	return relay
}

// comesToSay waits until a command prints a text.
func (s *scene) comesToSay(text, command string) {
	s.t.Helper()
	s.must(testbed.Eventually(func() error {
		if said, err := s.node.Sheaf(strings.Fields(command)...); !strings.Contains(said, text) {
			return fmt.Errorf("%s does not say %q (%w):\n%s", command, text, err, said)
		}
		return nil
	}))
}

func TestTLSCertificateFromFiles(t *testing.T) {
	c := newCertificates(t)
	s := prepared(t, config{volumes: vol0("1GiB") + fmt.Sprintf("tls: {certificate: %[1]s/nfs.pem, key: %[1]s/nfs.key, client_ca: %[1]s/clients.pem}", c.dir)})
	issue := "signed nfs -addext extendedKeyUsage=serverAuth,1.3.6.1.5.5.7.3.34 -addext subjectAltName=IP:" + s.host
	for _, step := range []struct{ complaint, remedy string }{
		{"name a matching pair of PEM files under tls", issue + " -days 3"},
		{"mend the file that tls names as client_ca", "cp ca.pem clients.pem"},
	} {
		if _, err := s.node.Start(); err == nil || !strings.Contains(err.Error(), step.complaint) {
			t.Fatalf("the start gives %v, want %q", err, step.complaint)
		}
		c.run(step.remedy)
	}
	s.start()
	s.comesToSay("the NFS certificate of n1 is valid until", "cluster status")
	s.run(fmt.Sprintf(`mount -t nfs -o vers=4.1,port=%s $HOST:/vol0 /mnt; echo text >/mnt/file`, s.relayTLS(c, "ca.pem").Port))

	c.run(issue + " -subj /CN=renewed; echo damaged >clients.pem")
	s.comesToSay("CN=renewed", "tls show")
	s.comesToSay("it has no certificate in PEM", "tls show")
	s.run(`forget; same "$(cat /mnt/file)" text`)
	if said, err := s.node.Sheaf("cluster", "status"); err != nil || strings.Contains(said, "certificate") {
		t.Errorf("after the renewal, the status is %s (%v)", said, err)
	}
}
