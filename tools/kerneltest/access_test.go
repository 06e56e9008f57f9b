package kerneltest

import (
	"testing"

	"github.com/sheafnas/sheaf/tools/accesstable"
)

func TestClusterAccessTable(t *testing.T) {
	table := accesstable.Load()
	s := clustered(t, table.Cluster())
	s.volumes = []string{"plain", "labelled"}
	table.Run(t, s.cluster, *matrix)
	for _, metric := range []string{"sheaf_token_cache_hits_total", "sheaf_label_denials_total"} {
		if s.total(metric) == 0 {
			t.Errorf("%s is zero, so the table has missed a path", metric)
		}
	}
}
