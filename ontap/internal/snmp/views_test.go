package snmp

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

func TestAWalkKeepsToOneSurvey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var volumes atomic.Int32
		volumes.Store(3)
		c := testConfig(t, usual)
		c.Survey = func(context.Context) *admin.Survey { return surveyOf(int(volumes.Load())) }
		a, descr := startAgent(t, c), hrStorageEntry.with(3)
		walk := func(eachStep func()) (rows int) {
			for name := descr; ; rows++ {
				if name = ask(t, a, requestFor(getNextRequest, name)).bindings[0].name; !name.under(descr) {
					return rows
				}
				eachStep()
			}
		}
		first := walk(func() {
			volumes.Store(1)
			time.Sleep(2 * minRest)
			if got := ask(t, a, requestFor(getRequest, descr.with(3))); got.bindings[0].value.exists() {
				t.Error("a GET is answered from an old survey")
			}
		})
		if second := walk(func() {}); first != 3 || second != 1 {
			t.Errorf("the walks have %d and %d rows", first, second)
		}
	})
}

func TestRequestsDoNotWaitForASurveyThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var surveys atomic.Int32
		thaw, c := make(chan struct{}), testConfig(t, usual)
		c.Survey = func(context.Context) *admin.Survey {
			if surveys.Add(1) == 2 {
				<-thaw
			}
			return surveyOf(3)
		}
		a := startAgent(t, c)
		age := func() value { return ask(t, a, requestFor(getRequest, sheafCluster.with(10, 0))).bindings[0].value }
		time.Sleep(10 * time.Second)
		began := time.Now()
		for range 100 {
			if got := age(); string(got.encode()) != string(gauge(10).encode()) || time.Since(began) != patience {
				t.Fatalf("after %v: got %v", time.Since(began), got)
			}
		}
		time.Sleep(maxAge)
		if age().exists() || !ask(t, a, requestFor(getRequest, sysName)).bindings[0].value.exists() {
			t.Error("it shows a survey that is too old, or not even its own name")
		}
		close(thaw)
		if synctest.Wait(); !age().exists() || surveys.Load() != 2 {
			t.Errorf("after %d surveys it has %v", surveys.Load(), age())
		}
		time.Sleep(10*idleRest + time.Second)
		if got := surveys.Load(); got != 12 {
			t.Errorf("unasked, it came to %d surveys", got)
		}
	})
}
