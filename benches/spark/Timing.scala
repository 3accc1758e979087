// The timing that both kinds of Spark job share: a warm-up, then the run that counts.
package race

import java.io.File
import java.nio.file.{Files, Path}

object Timing {

  /** Runs `job` on each input folder, and writes the second run's time to `seconds.txt`.
    *
    * `job` takes its input and a folder of its own to write in, and returns its seconds.
    */
  def afterWarmUp(warmUp: String, input: String)(job: (File, File) => Double): Unit = {
    def run(from: String, to: String): Double = {
      val folder = new File(to).getAbsoluteFile
      folder.mkdir()
      job(new File(from), folder)
    }
    run(warmUp, "warm-up-run")
    Files.writeString(Path.of("seconds.txt"), run(input, "timed-run").toString)
  }

  def seconds(body: => Unit): Double = {
    val started = System.nanoTime()
    body
    (System.nanoTime() - started) / 1e9
  }
}
