package fleet

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/psyncd/psyncd/proxy/internal/wait"
	"github.com/psyncd/psyncd/replstream"
)

const (
	// A replica acknowledges once a second, which is too coarse for a bound under
	// tightBound. It is then asked for its offset.
	tightBound = 3 * time.Second
	probeEvery = 150 * time.Millisecond
)

type probe struct {
	seen replstream.Position
	stop context.CancelFunc
}

// startProbes has exactly the replicas at addrs, which are sorted, probed if the bound calls for it.
func (f *Fleet) startProbes(ctx context.Context, jobs *sync.WaitGroup, addrs []string) {
	if !f.cfg.serves() || f.cfg.MaxStale == 0 || f.cfg.MaxStale >= tightBound {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for addr, p := range f.probes {
		if _, keep := slices.BinarySearch(addrs, addr); !keep {
			p.stop()
			delete(f.probes, addr)
		}
	}
	for _, addr := range addrs {
		if f.probes[addr] == nil {
			ctx, stop := context.WithCancel(ctx)
			p := &probe{stop: stop}
			f.probes[addr] = p
			jobs.Go(func() { f.runProbe(ctx, addr, p) })
		}
	}
}

func (f *Fleet) runProbe(ctx context.Context, addr string, p *probe) {
	replica := asker{dialer: f.Dialer, addr: addr}
	defer replica.close()
	var warned bool
	for pause := time.Duration(0); wait.Pause(ctx, pause, nil); {
		info, err := replica.replication(ctx)
		if pause = probeEvery; err != nil {
			if pause = time.Second; !warned && ctx.Err() == nil {
				warned = true
				f.Log.Warn().Str("replica", addr).Err(err).
					Msg("cannot ask a replica for its offset, and its ACKs may be too rare for --max-stale; let the upstream's user run INFO there")
			}
		}
		// What cannot be read counts as offset 0, which proves nothing.
		offset, _ := strconv.ParseInt(info["slave_repl_offset"], 10, 64)
		f.mu.Lock()
		p.seen = replstream.Position{ID: replstream.ID(info["master_replid"]), Offset: replstream.Offset(offset)}
		f.mu.Unlock()
	}
}
