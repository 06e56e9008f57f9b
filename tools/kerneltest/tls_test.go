package kerneltest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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

func TestClusterTLS(t *testing.T) {
	c := newCertificates(t)
	c.run(`signed client -addext extendedKeyUsage=1.3.6.1.5.5.7.3.33; cp ca.pem clients.pem`)
	s := clustered(t, testbed.ClusterSpec{
		Layout: testbed.Shared, Floating: 3, Settings: fmt.Sprintf("tls: {client_ca: %s/clients.pem}", c.dir),
		Volumes: fmt.Sprintf(`
  - {name: vol0, stripe_width: 64KiB, exports: [{clients: %[1]s, root_squash: false, tls: required}]}
  - {name: mutual, stripes: 1, exports: [{clients: %[1]s, root_squash: false, tls: mutual}]}`, testbed.Network),
	})
	s.host = s.cluster.Floating[0]
	authority, err := s.node.Sheaf("tls", "show", "--pem")
	s.must(err)
	s.must(os.WriteFile(filepath.Join(c.dir, "sheaf.pem"), []byte(authority), 0o644))
	anonymous, certified := s.relayTLS(c, "sheaf.pem"), s.relayTLS(c, "sheaf.pem", "client.pem", "client.key")
	relayed := fmt.Sprintf(`anonymous=%s certified=%s
		through() { mkdir -p $4; mount -t nfs -o proto=tcp,port=$1,vers=$2,retry=0${5:-} %s:/$3 $4; }
		`, anonymous.Port, certified.Port, testbed.Address(s.number))

	s.part("an export asks for TLS", relayed+`
		for version in 3 4.2; do
			refused "access denied" mount -t nfs -o vers=$version,retry=0 $HOST:/vol0 /mnt
		done
		refused "access denied" through $anonymous 4.1 mutual /mnt
		through $anonymous 3 vol0 /tmp/v3 ,mountvers=3,mountport=$anonymous,mountproto=tcp,nolock
		through $anonymous 4.0 vol0 /tmp/v40
		through $certified 4.2 vol0 /mnt ,actimeo=3600
		head -c 3M /dev/urandom >/tmp/data
		for writer in /tmp/v3 /tmp/v40 /mnt; do
			cp /tmp/data $writer/${writer##*/}
		done
		forget
		for file in {/tmp/v3,/tmp/v40,/mnt}/{v3,v40,mnt}; do cmp /tmp/data $file; done
		same "$(calls /mnt LAYOUTGET)" 0`)
	s.part("a delegation is recalled through TLS", delegationHelpers+`
		echo old >/tmp/v3/file
		forget
		earn '</mnt/file'
		recalls dd if=<(echo new) of=/tmp/v3/file conv=notrunc status=none
		same "$(cat /mnt/file)" new`)
	s.comesToSay("NFSv4.2+mtls", "client list")
	s.comesToSay("NFSv4.0+tls", "client list")
	s.run(relayed + `umount /mnt; through $certified 4.2 mutual /mnt; echo text >/mnt/file; umount /mnt
		through $certified 3 mutual /mnt ,mountvers=3,mountport=$certified,mountproto=tcp,nolock,soft,timeo=5,retrans=1
		same "$(cat /mnt/file)" text`)
	for _, relay := range []*testbed.TLSRelay{anonymous, certified} {
		if log := relay.Log(); !strings.Contains(log, "connected: TLS1.3 sunrpc") || strings.Contains(log, "failed") {
			t.Errorf("a relay logged:\n%s", log)
		}
	}

	c.run(`revoke client; cat ca.pem list >clients.pem`)
	s.must(testbed.Eventually(func() error {
		if s.total("sheaf_rpc_tls_withdrawn_total") == 0 {
			return fmt.Errorf("the revoked client is connected")
		}
		return nil
	}))
	s.comesToSay("with 1 revoked", "tls show")
	s.run(`refused "Input/output error" dd if=/mnt/file iflag=direct bs=4k; umount -fl /mnt; cmp /tmp/data /tmp/v3/mnt`)
	if log := s.cluster.Logs(); !strings.Contains(log, `CN=client\" is revoked`) {
		t.Error("no node has logged why it refuses the client")
	}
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
