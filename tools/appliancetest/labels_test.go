package appliancetest

import (
	"strings"
	"testing"
)

func TestLabelsOfANewVolumeAndOfItsClone(t *testing.T) {
	t.Parallel()
	n := startCluster(t, 1, "").Nodes[0]
	for _, step := range [][2]string{
		{"volume create one --size 1G --labels --label s2:c1/i3", "sheaf label set one / s2:c1/i3"},
		{"volume create many --size 1G --labels", "sheaf label host add"},
		{"label mkdir many red s2:c1/i3", "s2:c1/i3  red"},
		{"snapshot create many before", ""},
		{"label set many red s3", "to 1 of 1 file"},
		{"volume clone many before copy", ""},
		{"label show copy red", "s2:c1/i3  red"},
		{"label show many red", "s3/i0  red"},
		{"volume restore many before --yes", ""},
		{"label show many red", "s2:c1/i3  red"},
	} {
		printed, err := n.Sheaf(strings.Fields(step[0])...)
		if must(t, err); !strings.Contains(printed, step[1]) {
			t.Errorf("%s: want %q in:\n%s", step[0], step[1], printed)
		}
	}
	for volume, want := range map[string]bool{"vol0": false, "one": true, "many": true, "copy": true} {
		if got := ask[struct{ Labels bool }](t, n, "volume", "show", volume).Labels; got != want {
			t.Errorf("%s has labels on: %t", volume, got)
		}
	}
}
