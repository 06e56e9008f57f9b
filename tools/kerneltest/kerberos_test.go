package kerneltest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// The guest's users are 1001 (alice), 1002 (bob) and 1003 (carol, who has no ticket).
// The server has other numbers for them, so an id that came from the client would show.
const (
	kerberosPasswd = "alice:x:2001:2001::/:/bin/sh\ncarol:x:2003:2003::/:/bin/sh\n"
	kerberosGroup  = "alice:x:2001:\nstaff:x:3000:alice\n"

	kerberosSettings = `
directory: {passwd: %[1]s/passwd, group: %[1]s/group}
kerberos:
  keytab: %[1]s/server.keytab
  principals:
    - {name: bob@SHEAF.TEST, owner: "2002:2002"}
    - {name: host/client.sheaf.test@SHEAF.TEST, owner: "0:0"}
`
)

// kerberosVolumes has vol0 for any flavor of Kerberos, and a volume that takes only krb5p.
func kerberosVolumes(more string) string {
	return fmt.Sprintf(`
  - {name: vol0, size: 1GiB, mode: "0777"%[2]s, exports: [{clients: %[1]q, root_squash: false, sec: [krb5i, krb5p, krb5]}]}
  - {name: private, size: 1GiB, mode: "0777", exports: [{clients: %[1]q, root_squash: false, sec: [krb5p]}]}
`, testbed.Network, more)
}

// realm is a KDC with the server's principal, the guest's and two users'.
type realm struct {
	*testbed.KDC
	t *testing.T
}

func startRealm(t *testing.T, address string) realm {
	t.Helper()
	if err := testbed.Available(testbed.KDCNeeds, testbed.Needs{"acl": "setfacl"}); err != nil {
		t.Skip(err)
	}
	kdc, err := bed.StartKDC(address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the KDC logged:\n%s", kdc.Log())
		}
		if err := kdc.Stop(); err != nil {
			t.Error(err)
		}
	})
	r := realm{kdc, t}
	r.admin("addprinc -randkey nfs/nfs.sheaf.test", "addprinc -randkey host/client.sheaf.test", "addprinc -randkey alice", "addprinc -randkey bob",
		"ktadd -k server.keytab nfs/nfs.sheaf.test", "ktadd -k client.keytab host/client.sheaf.test alice bob")
	r.write("passwd", kerberosPasswd)
	r.write("group", kerberosGroup)
	return r
}

func (r realm) admin(commands ...string) {
	r.t.Helper()
	if err := r.Admin(commands...); err != nil {
		r.t.Fatal(err)
	}
}

func (r realm) write(name, text string) {
	r.t.Helper()
	if err := os.WriteFile(filepath.Join(r.Dir, name), []byte(text), 0o644); err != nil {
		r.t.Fatal(err)
	}
}

// join runs rpc.gssd in the guest until the test ends, and gets tickets. It knows the servers by one name.
func (s *scene) join(r realm, servers ...string) {
	s.t.Helper()
	hosts := "127.0.0.1 localhost\n" + s.booted().Address + fmt.Sprintf(" client.sheaf.test client%d\n", s.number)
	for _, address := range servers {
		hosts += address + " nfs.sheaf.test\n"
	}
	r.write("hosts", hosts)
	s.t.Cleanup(func() {
		if s.unmountAll(); s.guest != nil {
			s.run(`gssd=$(cat /run/gssd.pid); kill $gssd
				while [ -e /proc/$gssd/fd/0 ]; do sleep 0.05; done
				umount /etc/hosts`)
		}
	})
	s.run(fmt.Sprintf(`
		modprobe -d /run -a rpcsec_gss_krb5 cts cbc hmac
		mkdir -p /run/rpc_pipefs /run/krb5
		mountpoint -q /run/rpc_pipefs || mount -t rpc_pipefs rpc_pipefs /run/rpc_pipefs
		cp %[1]s/{krb5.conf,client.keytab,hosts} /run/krb5; chmod a+r /run/krb5/*
		mount --bind /run/krb5/hosts /etc/hosts
		%[2]s
		rpc.gssd -f -k /run/krb5/client.keytab -p /run/rpc_pipefs >/run/gssd.log 2>&1 </dev/null &
		echo $! >/run/gssd.pid
		until [[ $(ls -l /proc/$!/fd) = *clntXX/gssd* ]]; do kill -0 $!; sleep 0.05; done
		alice kinit -k -t /run/krb5/client.keytab alice
		bob kinit -k -t /run/krb5/client.keytab bob`, r.Dir, kerberosHelpers))
}

const kerberosHelpers = `
	export KRB5_CONFIG=/run/krb5/krb5.conf
	alice() { as 1001 "$@"; }
	bob() { as 1002 "$@"; }
	carol() { as 1003 "$@"; }
	# on VERSION FLAVOR VOLUME mounts at /mnt/VERSION-FLAVOR, or with the flavor "any" leaves it to the client.
	on() { mkdir -p /mnt/$1-$2; mount -t nfs -o vers=$1$([ $2 = any ] || echo ,sec=$2) $HOST:/$3 /mnt/$1-$2; }
	flavor() { findmnt -no OPTIONS $1 | tr , '\n' | sed -n 's/^sec=//p'; }
	# large writes a file in calls of the largest size and in an odd one, and reads it back.
	large() {
		[ -e /tmp/large ] || head -c $((2 * 1048576 + 4099)) /dev/urandom >/tmp/large
		alice dd if=/tmp/large of=$1 bs=1M oflag=direct status=none
		alice dd if=$1 bs=1M iflag=direct status=none | cmp /tmp/large
	}
`

func TestKerberos(t *testing.T) {
	t.Parallel()
	t.Run("on-1", kerberosOnOne)
	if *allVersions {
		t.Run("expiry", kerberosExpiry)
		t.Run("owners", kerberosOwners)
		for _, version := range testbed.Versions {
			t.Run(fmt.Sprintf("v%s-on-3", version), func(t *testing.T) { kerberosCluster(t, version) })
		}
	}
}

func kerberized(t *testing.T, settings ...string) (*scene, realm) {
	t.Helper()
	s := emptyScene(t, false)
	r := startRealm(t, s.host)
	s.prepare(config{volumes: kerberosVolumes("") + fmt.Sprintf(kerberosSettings, r.Dir) + strings.Join(settings, "\n")})
	s.node.Address, s.volumes = s.host, append(s.volumes, "private")
	s.start()
	s.join(r, s.host)
	return s, r
}

// When a ticket runs out, the machine gives up its user's lock, though with less than the export demands.
func kerberosExpiry(t *testing.T) {
	s, r := kerberized(t)
	r.admin("addprinc -pw secret carol")
	holds := func(locks, opens int) error {
		var list struct{ Locks []struct{ Kind string } }
		s.view(&list, "lock", "list")
		if open := s.count(s.node, "sheaf_nfs4_state", "opens"); len(list.Locks) != locks || open != opens {
			return fmt.Errorf("the server has %d opens and the claims %v, want %d and %d", open, list.Locks, opens, locks)
		}
		return nil
	}
	s.run(kerberosHelpers+`
		on 4.2 krb5p private; cd /mnt/4.2-krb5p
		echo secret | carol kinit -l 15s carol
		carol sh -c "exec 3>locked; flock 3; touch /tmp/held; until [ -e /tmp/go ]; do sleep 0.1; done" &
		until [ -e /tmp/held ]; do kill -0 $!; sleep 0.05; done
		for ((n = 0; ; n++)); do carol mkdir d$n || break; sleep 0.5; done
		pause
		touch /tmp/go; wait $! || true
		pause`,
		func() { s.must(holds(1, 1)) },
		func() { s.must(testbed.Eventually(func() error { return holds(0, 0) })) })
}

// The guest's rpc.idmapd has names for its own numbers, which are not the server's.
func kerberosOwners(t *testing.T) {
	s, _ := kerberized(t, "nfs4: {domain: sheaf.test}\n")
	s.run(kerberosHelpers + `
		printf '[General]\nDomain = sheaf.test\n[Mapping]\nNobody-Group = nogroup\n' >/run/krb5/idmapd.conf
		{ grep -v :100[0-9]: /etc/passwd; echo alice:x:1001:1001::/:/bin/sh; echo dave:x:1004:1004::/:/bin/sh; } >/run/krb5/passwd
		{ grep -v -e ^staff: -e :1500: /etc/group; echo staff:x:1500:; } >/run/krb5/group
		for file in idmapd.conf passwd group; do mount --bind /run/krb5/$file /etc/$file; done
		rpc.idmapd -f -C -p /run/rpc_pipefs </dev/null &
		trap "kill $!; umount -l /etc/{idmapd.conf,passwd,group}" EXIT
		until [[ $(ls -l /proc/$!/fd) = *inotify* ]]; do kill -0 $!; sleep 0.05; done
		on 3 krb5i vol0
		for v in 4.0 4.2; do
			on $v krb5i vol0; f=/mnt/$v-krb5i/$v
			touch $f; chown alice:staff $f
			same "$(stat -c %u:%g $f)" 1001:1500
			same "$(stat -c %u:%g /mnt/3-krb5i/$v)" 2001:3000
			refused "Invalid argument" chown dave $f
		done`)
}

// kerberosOnOne has one guest and one KDC for all the versions, since both are slow to start.
func kerberosOnOne(t *testing.T) {
	s, r := kerberized(t)
	versions := []testbed.Version{nfs3, nfs42}
	if *allVersions {
		versions = testbed.Versions
	}
	step := func(script string, steps ...func()) {
		t.Helper()
		s.run(fmt.Sprintf("%sversions=%q\n%s", kerberosHelpers, strings.Trim(fmt.Sprint(versions), "[]"), script), steps...)
	}

	step(`for v in $versions; do
		mkdir /mnt/$v-sys
		if on $v sys vol0 2>/dev/null; then echo "version $v was mounted with sec=sys"; exit 1; fi
		if on $v krb5i private 2>/dev/null; then echo "version $v was mounted with too weak a flavor"; exit 1; fi
		on $v any private; same "$(flavor /mnt/$v-any)" krb5p
		alice touch /mnt/$v-any/$v
		for sec in krb5 krb5i krb5p; do
			on $v $sec vol0; same "$(flavor /mnt/$v-$sec)" $sec
			d=/mnt/$v-$sec/$v-$sec
			alice mkdir $d
			alice sh -c "umask 077; echo secret >$d/own"
			same "$(stat -c %u:%g $d/own)" 2001:2001
			same "$(alice cat $d/own)" secret
			refused "Permission denied" bob cat $d/own
			refused "Permission denied" bob touch $d/new
			same "$(bob ls $d)" own
			refused "" carol ls $d
			large $d/large
		done
	done`)
	for _, flavor := range []string{"krb5", "krb5i", "krb5p"} {
		if s.count(s.node, "sheaf_kerberos_calls_total", flavor) == 0 {
			t.Errorf("no call came with %s", flavor)
		}
	}

	// Root sets the ACL, since the guest does not take alice for the owner.
	step(`cd /mnt/3-krb5p
		alice sh -c "umask 077; echo shared >granted"
		setfacl -m u:2002:r granted
		same "$(bob cat /mnt/4.2-krb5i/granted)" shared`)

	// Groups come from the directory, and a mapping counts for the context that bob already has.
	step(`cd /mnt/3-krb5p
		install -m 770 -g 3000 -d staff
		alice touch staff/hers
		refused "Permission denied" bob mkdir staff/his
		pause
		bob mkdir /mnt/4.2-krb5i/mapped; same "$(stat -c %u:%g mapped)" 2012:3000
		pause
		bob mkdir unmapped; same "$(stat -c %u:%g unmapped)" 65534:65534`,
		s.sheaf("kerberos map bob@SHEAF.TEST 2012:3000"), s.sheaf("kerberos unmap bob@SHEAF.TEST"))

	// A restart loses all contexts. The new key is one of SHA-2, and alice's new ticket is for it.
	// The locked file is open to all, because NLM comes with the guest's own ids.
	step(`for v in $versions; do
			alice sh -c "umask 0; exec 3>>/mnt/$v-krb5p/$v.log; flock 3; echo before >&3; touch /tmp/$v.held
				until [ -e /tmp/go ]; do sleep 0.1; done; echo after >&3" &
			until [ -e /tmp/$v.held ]; do kill -0 $!; sleep 0.05; done
			writers+=($!)
		done
		pause
		alice kinit -k -t /run/krb5/client.keytab alice
		touch /tmp/go
		for writer in ${writers[@]}; do wait $writer; done
		for v in $versions; do
			same "$(alice cat /mnt/$v-krb5i/$v.log | xargs)" "before after"
			refused "Permission denied" bob cat /mnt/$v-krb5/$v-krb5/own
		done`, func() {
		s.crash()
		r.admin("ktadd -k server.keytab -e aes256-cts-hmac-sha384-192:normal,aes256-cts-hmac-sha1-96:normal nfs/nfs.sheaf.test")
	})
	var status struct {
		Nodes []struct{ Keys []kerberosKey }
	}
	s.view(&status, "kerberos", "status")
	if !slices.ContainsFunc(status.Nodes[0].Keys, func(k kerberosKey) bool { return strings.Contains(k.Enctype, "sha384") && k.Contexts > 0 }) {
		t.Errorf("no context was made with the new key: %+v", status)
	}
	if s.count(s.node, "sheaf_rpc_errors_total", "gss_credproblem") == 0 {
		t.Error("no client was told that its context is gone")
	}
	if bad := s.count(s.node, "sheaf_kerberos_bad_calls_total"); bad != 0 {
		t.Errorf("%d calls failed a check", bad)
	}
}

type kerberosKey struct {
	Enctype  string
	Contexts int
}
