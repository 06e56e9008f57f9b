package kerneltest

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// kerberosCluster is part of TestKerberos, with -versions. A file that is open and locked outlives the node
// of its mount, over nconnect, and from NFSv4.1 on its stripes go to the data servers with Kerberos too.
func kerberosCluster(t *testing.T, version testbed.Version) {
	s := emptyScene(t, false).speaking(version)
	r := startRealm(t, s.host)
	s.form(testbed.ClusterSpec{
		Layout: testbed.Apart, Floating: 3, Settings: fmt.Sprintf(kerberosSettings, r.Dir),
		Volumes: kerberosVolumes(fmt.Sprint(", stripes: 3, copies: 3, stripe_width: ", narrowWidth)),
	})
	s.host = s.cluster.Floating[0]
	s.join(r, slices.Concat(s.cluster.Floating, s.addresses())...)
	holder, err := s.cluster.AwaitHolder(s.host)
	s.must(err)

	written, mend := s.traffic("write"), nothing
	s.run(kerberosHelpers+`
		mount -t nfs -o vers=$VERS,sec=krb5p,nconnect=2 $HOST:/vol0 /mnt
		large /mnt/before
		alice sh -c "umask 0; exec 3>>/mnt/log; flock 3; echo before >&3; touch /tmp/held
			until [ -e /tmp/go ]; do sleep 0.1; done; echo after >&3" &
		until [ -e /tmp/held ]; do kill -0 $!; sleep 0.05; done
		pause
		large /mnt/after
		touch /tmp/go; wait $!
		same "$(alice cat /mnt/log | xargs)" "before after"
		same "$(stat -c %u /mnt/after)" 2001
		refused "Permission denied" bob truncate -s 0 /mnt/after
		pause`,
		func() {
			direct := slices.ContainsFunc(written(), func(p paths) bool { return p.direct > 0 })
			if hasLayouts := version == nfs41 || version == nfs42; direct != hasLayouts {
				t.Errorf("data servers were written to: %t, want %t", direct, hasLayouts)
			}
			mend = s.inflict(testbed.Kill, holder)
		},
		func() { mend() })
}
