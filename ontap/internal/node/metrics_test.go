package node

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

func TestScrapesAreBoundedAndLeaveProbesAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		thaw := make(chan struct{})
		slow := prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
			<-thaw
			return nil, nil
		})
		routes := openRoutes(slow, func() error { return nil }, func() error { return errNoQuorum })
		expect := func(path string, want int) {
			reply := httptest.NewRecorder()
			if routes.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, path, nil)); reply.Code != want {
				t.Errorf("%s is %d, want %d: %s", path, reply.Code, want, reply.Body)
			}
		}
		for range maxScrapes {
			go expect("/metrics", http.StatusOK)
		}
		synctest.Wait()
		expect("/metrics", http.StatusServiceUnavailable)
		expect("/healthz", http.StatusOK)
		expect("/readyz", http.StatusServiceUnavailable)
		close(thaw)
		synctest.Wait()
		expect("/metrics", http.StatusOK)
	})
}
