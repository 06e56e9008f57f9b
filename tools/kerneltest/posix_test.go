package kerneltest

import "testing"

// The cases are in tools/guest. NFS-Ganesha 4.3 fails setuid: it keeps the bits on truncate.
func TestPOSIX(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs42), func(t *testing.T, on cell) {
		s := on.mounted(t)
		for _, name := range []string{
			"access", "sticky", "setgid", "setuid", "owners", "times",
			"special-files", "links", "names", "truncate", "holes", "end-of-file", "file-ids",
		} {
			s.guestCase(name, "")
		}
		s.run(`
			describe() { forget; find . -printf '%p %y %m %U:%G %i %n %s %T@ %C@ %l\n' | sort; }
			describe >/tmp/before
			pause
			diff /tmp/before <(describe)
		`, s.crash)
	})
}

// Git writes files of mode 0444, and opens them again.
func TestGitAsOrdinaryUser(t *testing.T) {
	everywhere(t, onOne(nfs41), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.run(`
			git() { as 1001 env HOME=/tmp git -c user.name=Alice -c user.email=alice@example.com "$@"; }
			cp -r "$GOROOT/src/net/http" /tmp/origin
			chmod -R u+w /tmp/origin
			chown -R 1001:1001 /tmp/origin
			git -C /tmp/origin init -q
			git -C /tmp/origin add .
			git -C /tmp/origin commit -qm first

			git clone -q file:///tmp/origin clone
			as 1001 cp clone/server.go clone/changed.go
			git -C clone add .
			git -C clone commit -qm second
			pause
			forget
			git -C clone fsck --full --strict
			same "$(git -C clone status --porcelain)" ""
			same "$(git -C clone log --format=%s | xargs)" "second first"
			same "$(stat -c '%a %u' clone/.git/objects/pack/*.pack)" "444 1001"
		`, s.crash)
	})
}

// cp -a makes Linux call the NFSACL program. NFS-Ganesha 4.3 fails this.
func TestCopyWithAttributes(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		on.mounted(t).run(`
			mkdir -m 2750 /tmp/tree
			echo text >/tmp/tree/file
			ln /tmp/tree/file /tmp/tree/link
			ln -s file /tmp/tree/symlink
			mkfifo /tmp/tree/fifo
			chown -hR 1234:5678 /tmp/tree
			chmod 4711 /tmp/tree/file
			same "$(cp -a /tmp/tree . 2>&1)" ""
			forget
			describe() { find "$1" -printf '%P %y %m %U:%G %n %T@ %l\n' | sort; }
			diff <(describe /tmp/tree) <(describe tree)
		`)
	})
}

func TestSparseCopy(t *testing.T) {
	everywhere(t, onOne(nfs42), func(t *testing.T, on cell) {
		on.mounted(t).run(`
			for file in /tmp/sparse sparse; do
				truncate -s 12M $file
				for mib in 0 7 11; do dd if=/run/out/guest of=$file bs=1M count=1 seek=$mib conv=notrunc status=none; done
			done
			cp --sparse=always sparse copy
			cp --sparse=always sparse /tmp/copy
			forget
			cmp /tmp/sparse copy
			cmp /tmp/sparse /tmp/copy
			test "$(du -k copy | cut -f1)" -lt 4096
		`)
	})
}
