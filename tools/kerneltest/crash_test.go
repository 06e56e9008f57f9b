package kerneltest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// The main job: copy a source tree in, kill the server, and find every byte on the same mount.
func TestCopySurvivesKill(t *testing.T) {
	everywhere(t, onOne(nfs42), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.run(`
			mount -t nfs -o vers=$VERS $HOST:/vol0 /mnt
			grep -qE " /mnt nfs4? .*vers=$VERS," /proc/mounts
			describe() { find "$@" -printf '%p %y %m %U:%G %T@\n' | sort; }
			compare() {
				forget
				for tree in "${@:2}"; do
					diff -r "$GOROOT/src/$tree" "$1/$tree"
					diff <(cd "$GOROOT/src"; describe "$tree") <(cd "$1"; describe "$tree")
				done
			}

			mkdir /mnt/whole /mnt/interrupted
			cp -a "$GOROOT"/src/{net,encoding} /run/out/sheaf /mnt/whole
			pause
			compare /mnt/whole net encoding
			cmp /run/out/sheaf /mnt/whole/sheaf

			cp -a "$GOROOT"/src/{archive,go,runtime} /mnt/interrupted &
			while [ ! -e /mnt/interrupted/go ] && kill -0 $!; do sleep 0.02; done
			pause
			kill -0 $! # the copy was still under way when the server died
			pause
			wait $!
			compare /mnt/interrupted archive go runtime
		`, s.crash, s.kill, s.recover)
	})
}

func TestCleanRestartKeepsTheMount(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs42), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mount("")
		s.run(`cp /run/out/guest file; pause; forget; cmp /run/out/guest file`, func() {
			s.must(testbed.Each(s.nodes(), (*testbed.Node).Stop))
			s.recover()
		})
	})
}

func TestSecondServerIsRefused(t *testing.T) {
	s := serving(t, config{})
	s.mount("")
	s.run(`echo before >file; pause; echo after >>file; forget; same "$(xargs <file)" "before after"`, func() {
		_, err := s.node.Sheaf("serve", "--config", "appliance.yaml")
		if err == nil || !strings.Contains(err.Error(), "exit status 1") || !strings.Contains(err.Error(), "locked by another server") {
			t.Errorf("a second server on the same data folder: got %v, want status 1 and a locked folder", err)
		}
	})
}

func TestRandomReadsAndWrites(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs40), func(t *testing.T, on cell) {
		s := on.mounted(t)
		// Each cell has a seed of its own.
		seed, steps := 10*on.nodes+slices.Index(testbed.Versions, on.version), 500
		if *allVersions {
			steps = 2000
		}
		s.run(fmt.Sprint("guest fsx ", seed, " ", steps, " ", steps*2/3), s.crash)
	})
}
