package kerneltest

import (
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// discover finds and mounts vol0 in every way that starts at the portmapper.
const discover = `
	showmount -e $HOST | grep '^/vol0 '
	programs=$(rpcinfo -p $HOST)
	for program in '100000 +2 +tcp +111' '100000 +2 +udp +111' '100003 +3 +tcp +2049' '100227 +3 +tcp +2049' '100005 +3 +tcp +20048' '100005 +3 +udp +20048'; do
		grep -E "^ *$program " <<<"$programs"
	done
	rpcinfo -T udp $HOST 100000 2
	rpcinfo -T udp $HOST mountd 3
	rpcinfo -T tcp $HOST mountd 3
	rpcinfo -T tcp $HOST nfs 3
	rpcinfo $HOST | grep -E '^ *100003 +3 +tcp '

	for protocol in udp tcp; do
		mount -t nfs -o vers=3,mountproto=$protocol $HOST:/vol0 /mnt
		mkdir -p /mnt/sub/dir
		echo $protocol >/mnt/sub/dir/file
		umount /mnt
		mount -t nfs -o vers=3,mountproto=$protocol $HOST:/vol0/sub/dir /mnt
		same "$(cat /mnt/file)" $protocol
		umount /mnt
	done
	refused mount.nfs mount -t nfs -o vers=3 $HOST:/vol0/missing /mnt
`

func TestDiscovery(t *testing.T) { servingAny(t).run(discover) }

func TestMountsAreListed(t *testing.T) {
	serving(t, config{}).run(`
		mounts() { showmount -a --no-headers $HOST; }
		same "$(mounts)" ""
		mount -t nfs -o vers=3 $HOST:/vol0 /mnt
		same "$(mounts)" $CLIENT:/vol0
		umount /mnt
		same "$(mounts)" ""
	`)
}

func TestBesideRPCBind(t *testing.T) {
	s := prepared(t, config{alone: true})
	stop, err := testbed.StartRPCBind()
	s.must(err)
	defer func() { s.must(stop()) }()
	s.start()
	s.run(discover + `for protocol in udp tcp; do rpcinfo -T $protocol $HOST rquotad 2; done`)

	// A kill leaves the registration behind, and the next start has to take it over.
	s.crash()
	s.run(discover)

	s.must(s.node.Stop())
	s.run(`same "$(rpcinfo -p $HOST | awk 'NR > 1 {print $1}' | sort -u)" 100000`)

	// This one outlives rpcbind, as it may at a shutdown, and still has to stop cleanly.
	s.start()
}

// usePrintedCommand mounts vol0 as the server said to, and writes to it.
func (s *scene) usePrintedCommand() {
	s.t.Helper()
	command, err := s.node.MountCommand()
	s.must(err)
	s.t.Log(command)
	s.run(command+`
		echo hello >/mnt/file
		pause
		forget
		same "$(cat /mnt/file)" hello
	`, s.crash)
}

func TestWithoutRoot(t *testing.T) {
	s := prepared(t, config{})
	s.must(s.node.RunAs(1001, 1001))
	s.start()
	s.usePrintedCommand()
}

func TestBesideAnotherNFSServer(t *testing.T) {
	s := prepared(t, config{alone: true})
	startGanesha(t)
	s.start()
	s.usePrintedCommand()
	s.run(`
		mkdir -p $OTHER
		mount -t nfs -o vers=3 $HOST:/vol0 $OTHER
		same "$(ls $OTHER)" "" # a plain mount still reaches the other server
		umount $OTHER
	`)
}

func TestIPv6(t *testing.T) {
	s := serving(t, config{ipv6: true})
	s.usePrintedCommand()
	s.run(`grep -E ' /mnt nfs4? .*proto=tcp6' /proc/mounts; showmount -e $HOST | grep '^/vol0 '`)
}

func TestUnprivilegedSourcePort(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs41), func(t *testing.T, on cell) {
		s := on.servingAny(t)
		s.mount("noresvport")
		s.run(`
			echo hello >file
			forget
			same "$(cat file)" hello
			test "$(ss -Htn state established dport 2049 | awk '{sub(/.*:/, "", $3); print $3}')" -ge 1024
		`)
	})
}
