package kerneltest

import (
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestExtendedAttributes(t *testing.T) {
	s := serving(t, config{})
	s.version = testbed.V42
	s.mount("")
	s.run(`
		value() { getfattr --absolute-names --only-values -n "user.$1" "$2"; }
		names() { getfattr --absolute-names "$1" | grep -c ^user || true; }
		head -c 64K /dev/urandom >/tmp/large
		long=$(printf %0250d 0)
		echo small >f
		mkdir -m 1777 d
		before=$(stat -c '%y %z' f)
		setfattr -n user.a -v one f
		setfattr -n user.empty f
		setfattr -n user.$long -v 0s$(base64 -w0 /tmp/large) f
		for i in $(seq 40); do echo "user.$i${long:2}=$i"; done | sed '1i# file: d' | setfattr --restore=-
		test "$(stat -c '%y %z' f)" != "$before"
		same "$(stat -c %y f)" "${before:0:35}"
		refused 'Permission denied' as 1000 setfattr -n user.b f
		refused 'not permitted' as 1000 setfattr -n user.b d
		cp -a f copy
		pause

		setfattr -n user.a -v two f
		setfattr -x user.$long f
		forget
		same "$(value a f) $(names f) $(names d) $(cat f)" "two 2 40 small"
		refused 'No such attribute' value $long f
		value $long copy | cmp - /tmp/large
		value $long .snapshot/s1/f | cmp - /tmp/large
		same "$(names .snapshot)" 0
		pause

		forget
		same "$(value a f) $(names f)" "one 3"
		value $long f | cmp - /tmp/large
	`, s.sheaf("snapshot create vol0 s1"), s.sheaf("snapshot restore-file vol0 s1 f --yes"))
}
