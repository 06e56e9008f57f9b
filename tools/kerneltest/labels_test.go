package kerneltest

import (
	_ "embed"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// all returns a step that runs several commands.
func (s *scene) all(commands ...string) func() {
	return func() {
		s.t.Helper()
		for _, command := range commands {
			s.sheaf(command)()
		}
	}
}

func (s *scene) expectLabel(path, want string) {
	s.t.Helper()
	out, err := s.node.Sheaf("label", "show", "vol0", path)
	s.must(err)
	if want += "  " + path; strings.TrimSpace(out) != want {
		s.t.Errorf("label show printed %q, want %q", out, want)
	}
}

// The guest is root throughout, and the host table makes it one tenant after another.
func TestLabelsKeepTenantsApart(t *testing.T) {
	everywhere(t, onThree(nfs42), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mount("")
		become := "label host add " + testbed.Network + " "
		s.run(`
			denied() { refused 'Permission denied' "$@"; }
			mkdir -p old/deep; echo old >old/deep/file; echo public >public
			pause # unknown
			forget
			same "$(cat public)" public
			denied touch new
			denied tee -a public <<<more
			denied cat old/deep/file
			pause # red
			forget
			same "$(cat public old/deep/file | xargs)" "public old"
			denied tee -a public <<<more
			mkdir red/dir; echo secret >red/dir/file; ln -s file red/dir/link; echo plain >red/plain
			head -c 300000 /dev/urandom >/tmp/data; cp /tmp/data red/large
			exec 3<red/large
			dd iflag=direct bs=300000 status=none if=red/large | cmp /tmp/data
			pause # red/large is now above red
			denied dd iflag=direct bs=64k skip=1 count=1 of=/dev/null <&3
			exec 3<&-
			forget
			same "$(ls red | xargs)" "dir large plain"
			listing=$(ls -l red 2>/dev/null || true)
			grep -q '^-rw-r--r-- 1 root root *6 .* plain$' <<<"$listing"
			grep -q '^.????????? ? ? .* large$' <<<"$listing"
			for command in cat stat rm 'chmod 777' 'truncate -s 0'; do denied $command red/large; done
			denied mv red/large red/other
			denied mv red/plain red/large
			denied cat .snapshot/before/red/large
			same "$(cat .snapshot/before/red/plain)" plain
			pause # blue
			forget
			same "$(ls | xargs)" "blue old public red"
			denied ls red
			denied stat red
			denied cat .snapshot/before/red/plain
			echo mine >blue/file
			pause # labels are off
			forget
			cmp /tmp/data red/large
		`,
			s.all("label on vol0", "label set vol0 / s0/i15", "label set vol0 public s0/i15", "label set vol0 old s1/i3 --recursive",
				"label mkdir vol0 red s2:c1/i3", "label mkdir vol0 blue s2:c2/i3"),
			s.all(become+"s2:c1/i3"),
			func() {
				for _, path := range []string{"red/dir", "red/dir/file", "red/dir/link"} {
					s.expectLabel(path, "s2:c1/i3")
				}
				s.expectLabel("old/deep/file", "s1/i3")
				s.all("snapshot create vol0 before", "label set vol0 red/large s3:c1/i3")()
			},
			s.all(become+"s2:c2/i3"),
			func() {
				s.expectLabel("blue/file", "s2:c2/i3")
				s.all("label off vol0 --yes")()
			},
		)
	})
}

//go:embed testdata/mls.cil
var mlsPolicy string

func TestSELinuxCarriesLabels(t *testing.T) {
	s := serving(t, config{volumes: vol0("1GiB", "labels: true")}).speaking(nfs42)
	t.Cleanup(s.discardGuest) // a policy cannot be unloaded
	s.all("label host add "+testbed.Network+" s2:c0,c1/i3 --trusted", "label mkdir vol0 high s3", "label mkdir vol0 work s1:c0/i2")()
	s.run(`
		cat >policy.cil <<'END'
` + mlsPolicy + `END
		secilc -o policy -f /dev/null policy.cil
		mount -t selinuxfs selinuxfs /sys/fs/selinux
		dd if=policy of=/sys/fs/selinux/load bs=1M status=none
	`)
	s.mount("")
	s.run(`
		label() { stat -c %C "$1"; }
		# at LEVEL COMMAND runs a command at a sensitivity.
		at() { (echo -n "system_u:system_r:kernel_t:$1" >/proc/self/attr/current; "${@:2}"); }
		same "$(label work)" system_u:object_r:nfs_t:s1:c0
		at s1:c0 touch work/file
		at s2:c1 mkdir work/dir
		refused 'Permission denied' at s3 touch work/above
		chcon system_u:object_r:report_t:s2:c0,c1 work/file
		refused 'Permission denied' chcon system_u:object_r:report_t:s3 work/file
		refused 'Permission denied' stat high
		forget
		same "$(ls -Z1 work | xargs)" "system_u:object_r:nfs_t:s2:c1 dir system_u:object_r:report_t:s2:c0,c1 file"
		pause
		forget
		same "$(label work/file)" system_u:object_r:nfs_t:s0:c1
	`, func() {
		s.expectLabel("work/file", "system_u:object_r:report_t:s2:c0,c1/i2")
		s.expectLabel("work/dir", "system_u:object_r:nfs_t:s2:c1/i2")
		s.all("label set vol0 work/file s0:c1")()
	})
}
