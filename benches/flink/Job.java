// Runs two SQL scripts on a Flink cluster inside this JVM, the first to warm up and the second for
// the time, which it writes to `seconds.txt`. A job that outlasts the timeout gets `Infinity`.
// Arguments: WARM_UP_SCRIPT TIMED_SCRIPT TIMEOUT_SECONDS [KEY=VALUE...]
//
// A script's statements are separated by a semicolon that ends a line. The last is the job: an
// INSERT, an EXECUTE STATEMENT SET, or a query whose rows are discarded.

import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.TableDescriptor;
import org.apache.flink.table.api.TableEnvironment;

public class Job {
  public static void main(String[] args) {
    try {
      var settings = new Configuration();
      for (int i = 3; i < args.length; i++) {
        String[] pair = args[i].split("=", 2);
        settings.setString(pair[0], pair[1]);
      }
      run(settings, Path.of(args[0]), Double.POSITIVE_INFINITY);
      double seconds = run(settings, Path.of(args[1]), Double.parseDouble(args[2]));
      Files.writeString(Path.of("seconds.txt"), Double.toString(seconds));
    } catch (Throwable error) {
      error.printStackTrace();
      // The cluster's threads could keep a failed JVM alive, and its shutdown hooks a busy one.
      Runtime.getRuntime().halt(1);
    }
    Runtime.getRuntime().halt(0);
  }

  /** Returns the job's seconds by Flink's own clock, without planning or the cluster's start. */
  private static double run(Configuration settings, Path script, double timeout) throws Exception {
    var tables = TableEnvironment.create(settings);
    String[] statements = Files.readString(script).split(";\n");
    for (int i = 0; i < statements.length - 1; i++) {
      tables.executeSql(statements[i]);
    }
    String last = statements[statements.length - 1].strip();
    var sink = TableDescriptor.forConnector("blackhole").build();
    var started =
        last.startsWith("INSERT") || last.startsWith("EXECUTE")
            ? tables.executeSql(last)
            : tables.sqlQuery(last).executeInsert(sink);
    // Flink's clock is running by now, so a job that times out has had at least the timeout.
    var result = started.getJobClient().orElseThrow().getJobExecutionResult();
    try {
      return result.get((long) (timeout * 1e3), TimeUnit.MILLISECONDS).getNetRuntime() / 1e3;
    } catch (TimeoutException late) {
      return Double.POSITIVE_INFINITY;
    }
  }
}
