package kerneltest

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestExportDemands(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs42), func(t *testing.T, on cell) {
		dir, groups := t.TempDir(), ""
		for gid := 2001; gid <= 2020; gid++ {
			groups += fmt.Sprintf("g%d:x:%[1]d:alice\n", gid)
		}
		write := func(name, text string) {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		write("passwd", "alice:x:1001:1001\n")
		write("group", groups)
		write("hosts", "")
		s := on.serving(t, config{volumes: fmt.Sprintf(`
  - {name: vol0, mode: "0777", exports: [{clients: "*.lab.test", root_squash: false, reserved_ports: true}]}
directory: {passwd: %[1]s/passwd, group: %[1]s/group, hosts: %[1]s/hosts}
`, dir)})
		rename := func(name string) func() {
			return func() {
				write("hosts", s.booted().Address+" "+name+"\n")
				s.sheaf("directory flush")()
			}
		}
		s.run(`
			if [ $VERS = 3 ]; then unknown='access denied'; else unknown='No such file'; fi
			refused "$unknown" mount -t nfs -o vers=$VERS $HOST:/vol0 /mnt
			pause
			refused 'access denied' mount -t nfs -o vers=$VERS,noresvport $HOST:/vol0 /mnt
			[[ $(showmount -e $HOST) = *'/vol0 *.lab.test'* ]]
			mount -t nfs -o vers=$VERS $HOST:/vol0 /mnt
			cd /mnt
			perl -e 'mkdir and chmod 070, $_ and chown 0, $_, $_ or die for 2001..2020'
			writable() { setpriv --reuid 1001 --regid 1001 --groups "$(seq -s, 2001 2020)" touch {2001..2020}/$1 2>/dev/null || true; ls 20??/$1 | wc -l; }
			same $(writable before) 16
			pause
			forget
			same $(writable after) 20
			refused 'Permission denied' setpriv --reuid 1002 --regid 1002 --groups 2001 touch 2001/stranger

			echo text >file
			exec 3<file
			cat file file >/dev/null
			pause
			refused 'Permission denied' mkdir dir
			refused 'Permission denied' dd iflag=direct count=1 of=/dev/null <&3
			pause
			mkdir dir
			pause
			refused 'ermi' mkdir other
			pause
			same "$(cat <&3)" text
			exec 3<&-
			cd /
		`,
			rename("guest.lab.test"),
			s.sheaf("export set vol0 1 --server-groups"),
			rename("guest.elsewhere.test"),
			s.sheaf("export set vol0 1 --clients guest.elsewhere.test"),
			s.sheaf("export set vol0 1 --sec krb5"),
			s.sheaf("export set vol0 1 --sec sys"),
		)
		for _, reason := range []string{"no export rule matches", "source port below 1024", "does not allow this security flavor"} {
			if !strings.Contains(s.node.Log(), reason) && s.cluster == nil {
				t.Errorf("the log does not say %q", reason)
			}
		}
	})
}

// A node that is cut off cannot learn of a rule, and for some seconds does not know that it is.
func TestClusterWithdrawnExportIsGoneFromANodeThatIsCutOff(t *testing.T) {
	inCells(t, nil, onThree(nfs40), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Apart, Volumes: narrow})
		c := nc.Dial(t, netip.AddrPortFrom(netip.MustParseAddr(s.node.Address), 2049), 0)
		root := nc.PutFH(c.Walk("/vol0"))
		c.OK(root)
		mend := s.inflict(testbed.Partition, s.node)
		s.must(testbed.Eventually(func() error {
			_, err := s.cluster.Nodes[1].Sheaf("export", "set", "vol0", "1", "--reserved-ports")
			return err
		}))
		pending := c.Start(c.Call(root))
		if reply, err := pending.Within(time.Second); err == nil {
			t.Fatalf("the node still answers: %v", reply)
		}
		mend()
		if reply := pending.Wait(); reply.Status != v4.NFS4ERR_ACCESS {
			t.Errorf("once it is back: %v", reply)
		}
	})
}
