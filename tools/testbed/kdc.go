package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
)

// Realm is that of a KDC.
const Realm = "SHEAF.TEST"

// KDCNeeds is what StartKDC needs, and a guest that uses it.
var KDCNeeds = Needs{"krb5-kdc": "krb5kdc", "krb5-admin-server": "kadmin.local", "krb5-user": "kinit"}

// KDC is MIT's key distribution center, with a database of its own.
type KDC struct {
	// Dir holds krb5.conf, and the keytabs that Admin writes. Guests can read it.
	Dir string

	server *process
}

// Names are never looked up in the DNS, and the files of this machine's own Kerberos are never read.
const kerberosConfig = `[libdefaults]
default_realm = %[1]s
dns_lookup_kdc = false
dns_lookup_realm = false
dns_canonicalize_hostname = false
[realms]
%[1]s = {
	kdc = %[2]s:88
	kdc_listen = %[2]s:88
	kdc_tcp_listen = %[2]s:88
	database_name = %[3]s/database
	key_stash_file = %[3]s/stash
}
[logging]
kdc = STDERR
`

var kdcServes = regexp.MustCompile(`commencing operation`)

// StartKDC serves an empty realm at one of the bridge's addresses. The caller has to Stop it.
func (b *Bed) StartKDC(address string) (*KDC, error) {
	dir, err := os.MkdirTemp(b.Scratch, "kdc.")
	if err != nil {
		return nil, err
	}
	k := &KDC{Dir: dir}
	if err := errors.Join(os.Chmod(dir, 0o755), os.WriteFile(k.Config(), fmt.Appendf(nil, kerberosConfig, Realm, address, dir), 0o644)); err != nil {
		return nil, err
	}
	if _, err := output(k.command("kdb5_util", "create", "-s", "-P", "for tests")); err != nil {
		return nil, err
	}
	if k.server, err = startProcess(k.command("krb5kdc", "-n")); err != nil {
		return nil, err
	}
	if _, err := k.server.await(kdcServes); err != nil {
		return nil, errors.Join(err, k.Stop())
	}
	return k, nil
}

// Config returns the path for KRB5_CONFIG.
func (k *KDC) Config() string { return filepath.Join(k.Dir, "krb5.conf") }

func (k *KDC) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Env = k.Dir, append(os.Environ(), "KRB5_CONFIG="+k.Config(), "KRB5_KDC_PROFILE="+k.Config())
	return cmd
}

// Admin runs commands of kadmin in Dir.
func (k *KDC) Admin(commands ...string) error {
	for _, command := range commands {
		if _, err := output(k.command("kadmin.local", strings.Fields(command)...)); err != nil {
			return err
		}
	}
	return nil
}

// Log returns what the KDC has printed.
func (k *KDC) Log() string { return k.server.output() }

// Stop ends the KDC and removes its files.
func (k *KDC) Stop() error { return errors.Join(k.server.end(syscall.SIGTERM), os.RemoveAll(k.Dir)) }
